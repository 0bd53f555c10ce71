"""The functions and classes that users call, composed from the other packages.

`simulation` makes data, `steps` reconstructs it, and `experiment` does both. `series` images the frames of a recording,
and `forward_model` and `imager` open up the steps before the CGO method. `inputs` turns arguments into records,
`problem` poses the problem, `builder` makes the result, and `output` and `folders` write it.
"""
