"""The paper's experiments: `randqlp compare` and `randqlp reproduce`."""
