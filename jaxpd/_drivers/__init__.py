"""The entry points. They check the arguments, call down, and word the warnings."""
