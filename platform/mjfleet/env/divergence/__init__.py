"""Why a world diverged: which term it was, or where the physics blew up."""
