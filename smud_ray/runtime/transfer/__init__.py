"""How plans, files and arrays reach other processes and machines."""
