"""The ways of making a part of a plant small, a file or folder each."""
