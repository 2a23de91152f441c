"""What the friendly interface adds to the core: checks, adaptive draws and the bootstrap."""
