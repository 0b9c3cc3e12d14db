"""The φ step: δφ = A⁻¹ r."""
