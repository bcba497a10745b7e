"""Evidence from how well a simulation follows the samples."""
