# The rest is the same in every script.

# ---- Verdicts

fault() {
  echo "FAULT: $*"
  exit 1
}

give_up() {
  echo "Cannot tell: $*" >&2
  exit 2
}

# later COMMAND...: note how to undo a change.
later() {
  undo+=("$(printf '%q ' "$@")")
}

# put_back: undo the changes, the latest first. The first few, as many as "lasting" says, stay
# until the script exits.
put_back() {
  local step
  while ((${#undo[@]} > lasting)); do
    step=${undo[-1]}
    unset 'undo[-1]'
    (unanswered=give_up && eval "$step") || echo "This could not be undone: $step" >&2
  done
}

# ---- Commands

# send io|admin NODE FLAG...: send a command, and set status (SCT and SC), dnr and dw0.
send() {
  local output field=0
  if ! output=$(nvme "$1-passthru" "${@:2}" 2>&1); then
    [[ $output =~ NVMe\ status:[^$'\n']*\((0x[0-9a-fA-F]+)\) ]] ||
      "$unanswered" "'nvme $1-passthru ${*:2}' got no status: $output"
    field=${BASH_REMATCH[1]}
  fi
  printf -v status '%03Xh' $((field & 0x7ff))
  dnr=$((field >> 14 & 1))
  dw0=
  if [[ $output =~ result\ *:\ *(0x)?([0-9a-f]{8}) ]]; then
    dw0=$((0x${BASH_REMATCH[2]}))
  fi
}

admin() {
  send admin "$controller" "$@"
}

io() {
  send io "${node[$1]}" --namespace-id="$1" "${@:2}"
}

io_as_other_host() {
  send io "${other_node[$1]}" --namespace-id="$1" "${@:2}"
}

# must COMMAND...: give up unless a command that only prepares the test succeeds.
must() {
  "$@"
  [[ $status == 000h ]] || give_up "'$*' failed with $status."
}

# inconclusive STATUS...: these are legal for reasons that the test is not about.
inconclusive() {
  [[ " $* " != *" $status "* ]] || give_up "the command got $status, as it may."
}

# expect STATUS...: the last command must have ended with one of these. 000h is success.
expect() {
  [[ " $* " == *" $status "* ]] || fault "the status is $status, where it must be one of: $*."
}

# ---- Bytes

hex() {
  od -An -v -tx1 | tr -d ' \n'
}

# bytes HEX...: print the bytes that these digits stand for.
bytes() {
  local digits at
  for digits; do
    for ((at = 0; at < ${#digits}; at += 2)); do
      printf %b "\\x${digits:at:2}"
    done
  done
}

# number VARIABLE FILE OFFSET SIZE: read a little-endian number of 1, 2, 4 or 8 bytes.
number() {
  local digits
  digits=$(od -An --endian=little -tx"$4" -j"$3" -N"$4" "$2")
  printf -v "$1" %d $((0x${digits// /}))
}

# identify VARIABLE CNS NSID OFFSET SIZE: read a field of an Identify data structure.
identify() {
  local file=identify-$2-$3
  if [[ ! -s $file ]]; then
    must admin --opcode=0x06 --namespace-id="$3" --cdw10="$2" \
      --read --data-len=4096 --input-file="$file"
  fi
  number "$1" "$file" "$4" "$5"
}

# ---- Features

get_behavior() {
  must admin --opcode=0x0a --cdw10=0x16 --read --data-len=512 --input-file="$1"
}

set_behavior() {
  admin --opcode=0x09 --cdw10=0x16 --write --data-len=512 --input-file="$1"
}

# change_behavior OFFSET HEX: set these bytes of Host Behavior Support, until put_back.
change_behavior() {
  local before=behavior-${#undo[@]} unanswered=forbidden
  need_one_path
  get_behavior "$before"
  cp "$before" behavior
  bytes "$2" | dd of=behavior bs=1 seek="$1" conv=notrunc status=none
  if [[ $(hex <behavior) != "$(hex <"$before")" ]]; then
    set_behavior behavior
    [[ $status != 000h ]] || later must set_behavior "$before"
  fi
}

forbidden() {
  give_up "$* Linux 7.3 and later, and 6.12.110 and later, let nvme-cli set no Host Behavior" \
    "Support. Use an older kernel, or nvmecopy over pci: or tcp://."
}

# change_dulbe NSID 0|1: turn the error for deallocated blocks off or on, until put_back.
change_dulbe() {
  local feature=(--namespace-id="$1" --cdw10=0x05)
  need_one_path
  must admin --opcode=0x0a "${feature[@]}"
  [[ $dw0 ]] || give_up "nvme-cli did not print the Error Recovery feature."
  if (((dw0 >> 16 & 1) != $2)); then
    later must admin --opcode=0x09 "${feature[@]}" --cdw11="$dw0"
    must admin --opcode=0x09 "${feature[@]}" --cdw11=$((dw0 ^ 1 << 16))
  fi
}

# Under multipath, Linux may send I/O to another controller than the one that was set up.
need_one_path() {
  [[ -z $several_paths ]] ||
    give_up "Linux has several paths to $several_paths, and chooses among them itself." \
      "Disconnect all but one, or boot with nvme_core.multipath=N."
}

# ---- Namespaces

# disk_in FOLDER: set disk to the name, such as nvme0n2, of a controller's folder in sysfs.
# Under multipath, that folder is a path to the disk, such as nvme0c1n2.
disk_in() {
  disk=${1##*/}
  [[ $disk != *c* ]] || disk=${disk%c*}n${disk##*n}
}

# find_disk CONTROLLER NSID: set disk to the namespace's name.
find_disk() {
  local folder paths
  for folder in "$root/sys/class/nvme/${1##*/}"/nvme*n*; do
    [[ $(<"$folder/nsid") == "$2" ]] || continue
    disk_in "$folder"
    paths=("$root"/sys/class/nvme/*/${disk%n*}c*n${disk##*n})
    ((${#paths[@]} < 2)) || several_paths=$disk
    return
  done
  give_up "$1 has no namespace $2."
}

# Every namespace counts: a faulty controller may write to any, and its features affect them all.
refuse_if_used() {
  local folder disk users type advice="If the whole drive may be destroyed, set FORCE=1."
  for folder in "$root/sys/class/nvme/${controller##*/}"/nvme*n*; do
    disk_in "$folder"
    users=("$root/sys/block/$disk"/{holders/*,*/partition})
    if ((${#users[@]})) || [[ $(cat "$root"/proc/{mounts,swaps}) == *"/dev/$disk "* ]]; then
      give_up "/dev/$disk is in use or has partitions. $advice"
    fi
    # blkid, where it is installed, also finds what is not mounted under this name, as with ZFS.
    type=$(blkid -p -o value -s TYPE "$root/dev/$disk" 2>/dev/null)
    [[ -z $type ]] || give_up "/dev/$disk holds $type. $advice"
  done
}

# namespace NSID DATA+METADATA separate|extended PI-TYPE [REFERENCE-TAG-MASK]
# Find a namespace, and check that it has the format for which the script was made.
namespace() {
  local disk flbas dps lbaf layout=separate found
  find_disk "$controller" "$1"
  identify flbas 0 "$1" 26 1
  identify dps 0 "$1" 29 1
  format_index=$(((flbas & 0xf) | (flbas >> 1 & 0x30)))
  identify lbaf 0 "$1" $((128 + 4 * format_index)) 4
  ((!(flbas & 0x10 && lbaf & 0xffff))) || layout=extended
  found="$((1 << (lbaf >> 16 & 0xff)))+$((lbaf & 0xffff)) $layout $((dps & 7))"
  [[ $found == "$2 $3 $4" ]] ||
    give_up "the format and PI type of namespace $1 are '$found', not '$2 $3 $4'."
  node[$1]=$root/dev/${disk/nvme/ng}
  wwid[$1]=$(<"$root/sys/block/$disk/wwid")
  data_size[$1]=${2%+*}
  metadata_size[$1]=${2#*+}
  metadata_layout[$1]=$3
  tag_mask[$1]=${5-0}
}

# other_host NSID: find the namespace again, through the controller of the second argument.
other_host() {
  local disk
  [[ $other_controller ]] ||
    give_up "it needs a second host. Connect to the subsystem again with another --hostnqn and" \
      "--hostid, and give that controller's node as the second argument."
  find_disk "$other_controller" "$1"
  need_one_path
  [[ $other_controller != "$controller" && $(<"$root/sys/block/$disk/wwid") == "${wwid[$1]}" ]] ||
    give_up "$other_controller is not a second way to namespace $1 of $controller."
  other_node[$1]=$root/dev/${disk/nvme/ng}
}

# overwrites TEXT: say what is about to be overwritten, and ask first unless YES is 1.
overwrites() {
  local answer model
  [[ ${FORCE-} == 1 ]] || refuse_if_used
  model=$(tr -cd '[:print:]' <"$root/sys/class/nvme/${controller##*/}/model" | tr -s ' ')
  echo "This overwrites $* on $controller (${model% })."
  [[ ${YES-} != 1 ]] || return 0
  [[ -t 0 ]] || give_up "there is no terminal to ask on. Set YES=1 to go ahead."
  read -r -p "Go ahead? [y/N] " answer
  [[ ${answer,,} == y || ${answer,,} == yes ]] || give_up "not confirmed. Nothing was written."
}

# ---- Blocks

# content SIZE NSID:LBA|BYTE: print the data that belongs to a block, or one byte repeated.
content() {
  local at
  for ((at = 0; at < $1; at += 64)); do
    if [[ $2 == *:* ]]; then
      printf '%63s\n' "byte $at of namespace ${2%:*}, LBA ${2#*:}"
    else
      printf "\\x$2%.0s" {1..64}
    fi
  done
}

# transfer NSID LBA FLAG...: move one block between the drive and the files data and metadata.
# Nothing is checked, but on Type 1 the reference tag must be the LBA all the same.
transfer() {
  local length=${data_size[$1]} tag=$(($2 & tag_mask[$1])) flags=()
  if [[ ${metadata_layout[$1]} == extended ]]; then
    length=$((length + metadata_size[$1]))
  elif ((metadata_size[$1])); then
    flags=(--metadata-len="${metadata_size[$1]}" --metadata=metadata)
  fi
  io "$1" --cdw10=$(($2 & 0xffffffff)) --cdw11=$(($2 >> 32)) --cdw14=$((tag & 0xffffffff)) \
    --cdw3=$((tag >> 32)) --data-len="$length" --input-file=data "${flags[@]}" "${@:3}"
}

# write_block NSID LBA [METADATA [FLAG...]]: give a block its own content, and this metadata.
write_block() {
  content "${data_size[$1]}" "$1:$2" >data
  bytes "${3-}" >metadata
  [[ ${metadata_layout[$1]} == separate ]] || cat metadata >>data
  transfer "$1" "$2" --opcode=0x01 --write "${@:4}"
}

# metadata_by_controller write_block NSID LBA METADATA FLAG...: write the data alone.
metadata_by_controller() {
  local metadata_size=([$2]=0)
  "$1" "$2" "$3" "" "${@:5}"
}

# read_block NSID LBA [FLAG...]
read_block() {
  : >data
  : >metadata
  transfer "$1" "$2" --opcode=0x02 --read "${@:3}"
}

# has NSID LBA CONTENT[/METADATA]...: whether the block holds one of these. Sets seen to what it
# does hold. In METADATA, a ? stands for any digit.
has() {
  local size=${data_size[$1]} raw choice metadata
  read_block "$1" "$2"
  seen="nothing that can be read ($status)"
  [[ $status == 000h ]] || return
  raw=$(cat data metadata | hex)
  seen="data that starts with ${raw:0:16}"
  if [[ $(head -c 64 data | tr -d '\0') =~ byte\ 0\ of\ (namespace\ [0-9]+,\ LBA\ [0-9]+) ]]; then
    seen="data from ${BASH_REMATCH[1]}"
  fi
  ((metadata_size[$1] == 0)) || seen+=" with the metadata ${raw:2*size}"
  for choice in "${@:3}"; do
    metadata='*'
    [[ $choice != */* ]] || metadata=${choice#*/}
    if [[ ${raw:0:2*size} == "$(content "$size" "${choice%/*}" | hex)" ]]; then
      [[ ${raw:2*size} != $metadata ]] || return 0
    fi
  done
  return 1
}

holds() {
  has "$@" || fault "LBA $2 of namespace $1 holds $seen, and not exactly: ${*:3}."
}

# lacks NSID LBA NSID:LBA: the first block must not start as the second does.
lacks() {
  has "$1" "$2"
  [[ "$seen " != "data from namespace ${3%:*}, LBA ${3#*:} "* ]] ||
    fault "LBA $2 of namespace $1 holds $seen, which must not have been copied."
}

# ---- The run

main() {
  if (($# < 1 || $# > 2)) || [[ ! $1 =~ /dev/nvme[0-9]+$ ]]; then
    give_up "give the controller's node, as in: $0 /dev/nvme0"
  fi
  controller=$(realpath -ms "$1")
  other_controller=${2:+$(realpath -ms "$2")}
  root=${controller%/dev/*} # empty, unless the host's /dev and /sys are mounted elsewhere
  [[ -e $controller ]] || give_up "$controller does not exist."
  type nvme >/dev/null 2>&1 || give_up "it needs nvme-cli."
  export LC_ALL=C
  shopt -s nullglob
  undo=()
  lasting=0
  unanswered=give_up
  several_paths=
  work=$(mktemp -d) && cd "$work" || give_up "it needs a temporary folder."
  trap 'lasting=0; put_back; rm -rf "$work"' EXIT
  trap 'exit 130' INT TERM HUP
  reproduce
  echo "OK: the fault does not show."
}

main "$@"
