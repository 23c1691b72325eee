"""From files as people save them to frames of numbers and words, without TensorFlow."""
