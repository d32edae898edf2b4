"""Things that can be measured."""
