# No Ray: shards run in the driver, where breakpoints work.
inline: true
