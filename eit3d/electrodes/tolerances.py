"""The scales that all judgements of readings share. Shares are of a reading's size, as `EmptyTank` gives it."""

LEAST_CHANGE = 2e-3
"""Twice the noise of an instrument at 60 dB. A smaller change says nothing of a frame, an order or an image."""
DRIFT = 0.05
"""The most that the gain and the liquid drift by, in size or in radians: saline gains 2% for each degree. It is also
what an object typically changes."""
SLIGHT_PHASE = 0.1
"""In radians. Values within this of one line lie on it, and within this of opposing their currents have no phase."""
ASYMMETRY = 0.01
"""Sound instruments are reciprocal to within this, as all the public recordings but the damaged ones are."""
MODEL_LIMIT = 0.25
"""Laboratory tanks miss their model by up to 15%, so it is wrong beyond this, and a smaller reading is as good as 0."""
WORST_MISFIT = 0.4
"""With a mean error beyond this, readings are not those of the model. Wrong orders of the public recordings miss by
more, and right ones of tanks by less."""
MOST = 0.7
"""The share of a group's readings that speaks for the group. The rest may be near zero, or shared with another."""
CLEARLY = 0.75
"""One explanation is clearly better than another if it leaves less than this share of its misfit. Set by trial."""
