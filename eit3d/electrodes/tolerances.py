"""The tolerances that the checks of readings share.

A relative error is measured against a reading's size, as `EmptyTank.readings` gives it.
"""

LEAST_CHANGE = 2e-3
"""The smallest relative change of readings that says anything about a frame, an order of electrodes or an image. It is
twice the noise of an instrument at 60 dB.
"""
DRIFT = 0.05
"""The largest drift of the gain and of the liquid, as a relative change or in radians. Saline's conductivity gains 2%
for each degree.
"""
TYPICAL_CHANGE = 0.05
"""The relative change of readings that an object typically causes, for weights that must suit any frame."""
SLIGHT_PHASE = 0.1
"""The phase in radians that counts as negligible. Complex values within this of one line lie on it, and values within
this of opposing their currents have a wrong sign and no phase.
"""
ASYMMETRY = 0.01
"""The largest reciprocity error of a sound instrument. All public recordings but the damaged ones stay within it."""
MODEL_LIMIT = 0.25
"""The relative misfit beyond which a tank's model is wrong. Laboratory tanks miss theirs by up to 15%. A predicted
reading below this share of its size is as good as 0.
"""
WORST_MISFIT = 0.4
"""The mean relative error beyond which readings cannot be those of the model, in the order that was tried. Wrong orders
of the public recordings miss by more, and right orders of tanks by less.
"""
MOST = 0.7
"""The share of a group's readings that must show a symptom for it to count for the whole group. The rest may be near
zero, or shared with another group.
"""
CLEARLY = 0.75
"""The share of a rival's misfit that an explanation must get below to count as clearly better. Set by trial."""
