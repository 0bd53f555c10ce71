"""The direct method's steps from boundary data to the potential q, by complex geometrical optics (CGO) solutions.

"The paper" is Knudsen and Rasmussen, "Direct regularized reconstruction for the three-dimensional Calderón problem",
doi:10.3934/ipi.2022002. This package does steps 1 and 2 of its Methods 2 and 3, and needs no mesh. Lengths are in radii
of the unit ball, and the modules share these symbols:

    γ         the conductivity over its background
    σ, q      log √γ, and the potential Δ√γ / √γ = Δσ + |∇σ|². So σ is not the conductivity
    D, N      the data Λγ − Λ1, as a matrix ((N+1)², (N+1)²) in the real spherical harmonics up to degree N
    ξ, M, K   a real frequency, the truncation radius up to which those are kept, and their number along each axis
    ζ, κ      a complex frequency with ζ·ζ = (ξ + ζ)·(ξ + ζ) = 0, and the length of its imaginary part
    ψ         the CGO solution on the sphere
    S_ζ, S_0  the single-layer operators of Faddeev and of Laplace
    t(ξ, ζ)   the scattering transform, which tends to q̂(ξ) = ∫ q e^{−ix·ξ} dx as ζ grows
"""
