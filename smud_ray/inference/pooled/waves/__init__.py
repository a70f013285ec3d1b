"""The loop that samples on the emulator, and checks the draws on the model."""
