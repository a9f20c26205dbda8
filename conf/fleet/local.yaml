# Ray actors on this machine: one for each core, unless `actors` says otherwise.
inline: false
