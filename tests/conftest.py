import jax
from hypothesis import settings

jax.config.update("jax_enable_x64", True)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")
