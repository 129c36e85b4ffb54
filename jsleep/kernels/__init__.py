"""The fast forms of layers, and the only code that asks what the device is."""
