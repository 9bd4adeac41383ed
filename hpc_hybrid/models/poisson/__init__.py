"""The Aristoff-Bangerth benchmark: -∇·(θ∇p) = 10 on the unit square, θ constant on 8 × 8 blocks."""
