"""Playback, viewers and video."""
