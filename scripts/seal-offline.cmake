# Pyfhel's build clones three optional SEAL dependencies. Turning them off lets it build with no access to GitHub.
foreach(feature MSGSL ZLIB ZSTD)
  set(SEAL_USE_${feature} OFF CACHE BOOL "" FORCE)
endforeach()
