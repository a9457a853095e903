"""What a controller does when run: interpreter, C emitter, compiler and co-simulation."""
