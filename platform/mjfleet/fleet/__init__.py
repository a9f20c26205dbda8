"""Keeps shards alive on Ray actors: placement, workers and recovery. It knows nothing of learning."""
