"""The direct image of a `Problem`, by the method of complex geometrical optics (CGO).

`search` chooses the truncation radius M and samples the scattering transform t. `stages` goes on to the potential q,
and through `images` to the conductivity γ. `check` compares an image with the data, `precision` estimates its
uncertainty and resolution, and `peeling` takes a known baseline off boundary data beforehand: it leaves the map that
the contrast γ/γ₀ would have in a uniform ball.

Each record wraps that of the package below it, and adds what its own level knows:

    t    cgo `Scattering` (at pairs ξ, ζ), cgo `Transform` (on the grid), `Truncated` (with the search for M),
         and the public `ScatteringTransform`
    q    cgo `BallPotential`, `Candidate` (with its image and its check), and the public `Potential`
    γ    `Image` (on the solver's mesh), `DirectImage` (in the domain), and the public `Reconstruction`
"""
