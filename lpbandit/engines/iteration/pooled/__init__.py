"""Policy iteration over cells and a pool: pooled overflow, and identical stations by counts."""
