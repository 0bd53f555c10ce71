"""The inverse core: the data misfit, priors, the linear estimate and Gauss–Newton, and what is built from them.

Lengths are in radii of the domain, and conductivities are over the background. Values may be complex, and nothing is
conjugated. A forward model (`fem/forward.py`) gives a *change*: the symmetric matrix to which a small δγ adds
∫ δγ ∇u_i·∇u_j, for its fields u_i. In the ball that is D, and in a tank the fall of the resistance matrix.
"""
