# shellcheck shell=bash
# One GlusterFS server and two clients, in namespaces that end with this script.
cut -d' ' -f2 /proc/self/mounts | grep /pleatfs- | tac | xargs -r umount --lazy --no-canonicalize 2>/dev/null || true
ip link set lo up
hostname node
printf '127.0.0.1 localhost\n127.0.1.1 node\n' >hosts
mount --bind hosts /etc/hosts
for state in /var/lib/glusterd /var/log /run; do mount -t tmpfs tmpfs "$state"; done
mkdir /var/log/glusterfs brick one two

retry() {
    for _ in $(seq 100); do
        if "$@" >/dev/null 2>&1; then return; fi
        sleep 0.3
    done
    "$@"
}
all_refused() { [ "$(cat refusal.* | grep -c 'in use')" = 3 ]; }

glusterd
retry gluster --mode=script volume create v "node:$PWD/brick" force
retry gluster volume start v
for client in one two; do
    glusterfs -s node --volfile-id v "$client"
    retry ls "$client"
done

mkdir -p one/store/sub
pleatfs mount --foreground one/store m1 &
retry mountpoint m1
echo synced >m1/f
sync m1/f
for tree in store store/sub .; do
    pleatfs mount "two/$tree" m2 2>"refusal.${tree//\//}" &
done
retry all_refused
printf 'refused %s\n' store store/sub .
(cd m1 && shopt -s dotglob && echo *)

kill -KILL %1
wait
pleatfs mount two/store m2
cat m2/f
pleatfs unmount m2
(cd two/store && shopt -s dotglob && echo * && cd .. && echo *)
