"""What a window reports."""
