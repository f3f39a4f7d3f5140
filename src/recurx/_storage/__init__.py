"""The file format of saved results: plain values and arrays in a zip."""
