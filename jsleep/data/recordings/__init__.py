"""Reading a recording: its formats, channels, units and samples."""
