"""PEST's files: templates, instructions and control files."""
