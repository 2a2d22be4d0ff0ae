"""The native back end: C sources behind `boness_st.h`, their build, and their binding."""
