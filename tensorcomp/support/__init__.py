"""What every layer uses: errors, files, settings, the clock and the device. Nothing here knows of tensors' entries."""
