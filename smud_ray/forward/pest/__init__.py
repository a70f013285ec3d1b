"""A program's inputs and outputs by PEST's template and instruction files."""
