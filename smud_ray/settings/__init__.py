"""The tables of a study file, each as a class that validates it, and the clock they set."""
