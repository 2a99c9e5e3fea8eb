defaults:
  - dataset: kinetic
  - solver: auto
  - regularizer: auto
  - loss: auto
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: default

output: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
overwrite: false
seed: 0
device: cpu
dtype: float32
time_limit: null
bounds: null

hydra:
  job:
    chdir: false
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${output}
    subdir: ${hydra.job.num}
  help:
    app_name: tensorcomp
    template: |
      Fill in the missing entries of a matrix or tensor.

        tensorcomp                              a bundled real data set, end to end
        tensorcomp readings.csv output=out      your own file
        tensorcomp dataset=synthetic solver=nort regularizer=lsp loss=square device=cuda
        tensorcomp --multirun regularizer=lsp,scad,mcp

      Choices, as group=name:

      $APP_CONFIG_GROUPS
      Options, as name=value or group.name=value. Add --help to any command to see its own:

      $CONFIG
