"""The direct image of a `Problem`, by the method of complex geometrical optics (CGO).

`search` chooses the truncation radius M and samples the scattering transform t. `stages` goes on to the potential q,
and through `images` to the conductivity γ. `check` compares an image with the data, `precision` estimates its
uncertainty and resolution, and `peeling` takes a known baseline off boundary data beforehand.
"""
