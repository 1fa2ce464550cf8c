"""The modules of the outer loop in `iscopf`."""
