# To be sourced: shows the compiler where Homebrew keeps SuiteSparse. Debian's folders are found without help.
if ! command -v apt-get >/dev/null && command -v brew >/dev/null; then
    prefix=$(brew --prefix suite-sparse)
    export SUITESPARSE_INCLUDE_DIR="$prefix/include/suitesparse" SUITESPARSE_LIBRARY_DIR="$prefix/lib"
    export CPATH="$SUITESPARSE_INCLUDE_DIR${CPATH:+:$CPATH}" LIBRARY_PATH="$prefix/lib${LIBRARY_PATH:+:$LIBRARY_PATH}"
fi
