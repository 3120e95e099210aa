"""Independent checks of a dispatch and its profit. They share no code with the models."""
