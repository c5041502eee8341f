"""The independent check. It repeats the tube's mathematics on purpose, and shares no code with it."""
