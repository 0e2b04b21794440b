"""The likelihood, its decoders and its simulator: arrays in, arrays out."""
