from tensorcomp.cli import main

main()
