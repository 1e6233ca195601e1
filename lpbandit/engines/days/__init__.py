"""A simulator of individual customers over a day. It shares no logic with the Markov one."""
