# What makes two builds of one commit the same bytes: one time, one order and one owner for every file.
export LC_ALL=C TZ=UTC SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct)}
umask 022
gnu_tar=$(command -v gtar || command -v tar)
"$gnu_tar" --version | grep -q GNU || { echo "A release needs GNU tar. On macOS: brew install gnu-tar" >&2; exit 1; }

# same_tar ARGUMENTS: tar, with nothing of this machine in the archive. The owner is root, unless the arguments name one.
same_tar() {
  "$gnu_tar" --format=gnu --sort=name --mtime="@$SOURCE_DATE_EPOCH" --numeric-owner --owner=0 --group=0 "$@"
}

# pack PARENT FOLDER OUTFILE: a .tar.gz that anyone may read.
pack() {
  same_tar --mode=u=rwX,go=rX -C "$1" -c "$2" | gzip -n >"$3"
}
