"""Evidence from any training loss, known only by its values and by its weights' gradients."""
