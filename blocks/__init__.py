"""What a controller is: formats, blocks, the diagram, structures and the integer program."""
