"""What can be proved: ranges, formats, error per block, the closed-loop radius and witnesses."""
