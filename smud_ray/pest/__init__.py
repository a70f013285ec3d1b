"""`smud import`: from a PEST control file to a study."""
