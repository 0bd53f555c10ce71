"""Measurements on electrodes: their records, the checks for faults, and the fit of the empty tank's model.

Shapes in this package use L for the number of electrodes, R for the readings of a frame, F for the frames and P for
sample points. A reading's drive is the pattern of currents that flows, and its sense is the weights with which the
electrodes' voltages are summed. β is the dimensionless contact impedance: contact impedance × background conductivity /
the tank's radius. Nothing here communicates between MPI ranks.
"""
