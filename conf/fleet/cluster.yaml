# The Ray cluster that this machine is part of. A Ray job needs no such setting.
address: auto
