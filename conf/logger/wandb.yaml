# Online with a login, and offline without.
mode: auto
