"""Why a voxel was found or not, by each method."""
