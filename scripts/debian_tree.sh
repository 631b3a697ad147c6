# For `source`: Debian 13 in a folder. It needs root and debootstrap.

# make_tree FOLDER PACKAGE...: a tree with these packages, kept if it is there already.
make_tree() {
  local tree=$1
  shift
  [ -e "$tree/.complete" ] && return
  debootstrap --variant=minbase trixie "$tree" ${DEBIAN_MIRROR:-} > "$tree.log"
  in_tree "$tree" env DEBIAN_FRONTEND=noninteractive \
    apt-get install --yes --no-install-recommends ca-certificates "$@" >> "$tree.log"
  in_tree "$tree" apt-get clean
  # pip in the tree must trust what the host trusts.
  cp /etc/ssl/certs/ca-certificates.crt "$tree/etc/ssl/certs/"
  cp /etc/hosts "$tree/etc/"
  touch "$tree/.complete"
}

# in_tree FOLDER COMMAND...: the mounts end with the command.
in_tree() {
  unshare --mount bash -ec '
    tree=$1
    shift
    for folder in proc dev sys; do mount --rbind "/$folder" "$tree/$folder"; done
    exec chroot "$tree" env -i HOME=/root LANG=C.UTF-8 PATH=/usr/sbin:/usr/bin "$@"
  ' bash "$@"
}
