import jax
from hypothesis import settings

jax.config.update("jax_enable_x64", True)

# Seeded, and without a deadline: the first example of a test pays for compilation.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")
