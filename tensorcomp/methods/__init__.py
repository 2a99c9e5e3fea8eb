"""What a race can enter. Each method has a module or folder with all its own fitting logic."""
