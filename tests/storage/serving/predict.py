"""Runs every signature of some exports with TensorFlow alone.

Reads {folder: {input: rows}} as JSON, and prints {folder: {signature: {output: rows}}}.
"""

import json
import sys

import tensorflow as tf

if __name__ == "__main__":
    results = {}
    for folder, inputs in json.load(sys.stdin).items():
        model, results[folder] = tf.saved_model.load(folder), {}
        for name, signature in model.signatures.items():
            wanted = signature.structured_input_signature[1]
            outputs = signature(**{key: tf.constant(inputs[key], tf.float64) for key in wanted})
            results[folder][name] = {key: value.numpy().tolist() for key, value in outputs.items()}
    assert not {"gpflow", "gpflow_vf", "tensorflow_probability"} & sys.modules.keys()
    print(json.dumps(results))
