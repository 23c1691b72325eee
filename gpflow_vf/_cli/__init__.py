"""The `gpflow-vf` command. Arguments and files are checked before TensorFlow loads."""
