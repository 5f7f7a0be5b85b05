"""The network that gives each voxel a chance of absorption and a depth: arrays in, arrays out."""
