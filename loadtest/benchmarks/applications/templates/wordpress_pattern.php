<?php
// This is not WordPress. It is a small blog that uses Redis as WordPress does with its Redis plugin.

// WordPress spends most of a warm page loading itself and its theme. This much hashing stands in for that.
const BOOT_ROUNDS = 60000;
const READ_TIMEOUT_SECONDS = 1;

$redis = new Redis();
$redis->connect('127.0.0.1', (int) $_SERVER['HTTP_X_REDIS_PORT'], 1, null, 0, READ_TIMEOUT_SECONDS);
$redis->ping();
$redis->info();
$database = new PDO('sqlite:' . getenv('SITE_FOLDER') . '/blog.sqlite');
$queries = $seconds = 0;

function query(string $sql): array
{
    global $database, $queries, $seconds;
    $started = hrtime(true);
    $rows = $database->query($sql)->fetchAll(PDO::FETCH_ASSOC);
    $queries++;
    $seconds += (hrtime(true) - $started) / 1e9;
    return $rows;
}

function get(string $key): mixed
{
    global $redis;
    $value = $redis->get("wp:$key");
    return $value === false ? null : unserialize($value);
}

// One read, and after a miss one query. A row that does not exist is never stored.
function cached(string $key, string $sql, array $options = []): array
{
    global $redis;
    $rows = get($key) ?? [];
    if (!$rows && $rows = query($sql)) {
        $redis->set("wp:$key", serialize($rows), $options);
    }
    return $rows;
}

// One query serves all the ids that missed, and returns each row's id as `owner`.
function primed(string $group, array $ids, string $sql, bool $together): array
{
    global $redis;
    if ($together) {
        $values = $ids ? $redis->mget(array_map(fn($id) => "wp:$group:$id", $ids)) : [];
        $values = array_map(fn($value) => $value === false ? null : unserialize($value), $values);
    } else {
        $values = array_map(fn($id) => get("$group:$id"), $ids);
    }
    $found = array_combine($ids, $values);
    if ($missing = array_keys($found, null, true)) {
        $found = array_replace($found, array_fill_keys($missing, []));
        foreach (query(sprintf($sql, implode(',', $missing))) as $row) {
            $found[$row['owner']][] = $row;
        }
        foreach ($missing as $id) {
            $redis->set("wp:$group:$id", serialize($found[$id]), $together ? ['nx'] : []);
        }
    }
    return $found;
}

// A missing key is read twice: by GET, and then by MGET.
function meta(int $post): array
{
    $sql = 'SELECT post AS owner, name, value FROM meta WHERE post IN (%s) ORDER BY rowid';
    return get("post_meta:$post") ?? primed('post_meta', [$post], $sql, true)[$post];
}

function post(int $id): array
{
    return cached("posts:$id", "SELECT * FROM posts WHERE id = $id", ['nx'])[0] ?? [];
}

function work(int $rounds): void
{
    for ($digest = ''; $rounds--;) {
        $digest = md5($digest);
    }
}

$id = (int) $_GET['p'];
$parts = [cached('options:alloptions', 'SELECT * FROM options WHERE id >= 30', ['nx'])];
for ($option = 0; $option < 30; $option++) {
    work(BOOT_ROUNDS / 60);
    $parts[] = cached("options:option_$option", "SELECT value FROM options WHERE id = $option", ['nx']);
}
$parts[] = cached('transient:feed', 'SELECT title FROM posts ORDER BY title LIMIT 10', ['ex' => 43200]);

$parts[] = $post = post($id);
$parts[] = meta($id);
$parts[] = cached("users:$post[author]", "SELECT * FROM users WHERE id = $post[author]", ['nx']);
// Every tenth post names a picture that has been deleted.
$parts[] = $id % 10 ? [] : post(100000 + $id);
$parts[] = get('theme_files:patterns');

$sql = "SELECT id FROM posts WHERE id != $id AND body LIKE '%$post[topic]%' ORDER BY title LIMIT 4";
foreach (cached('post-queries:wp_query-' . md5($sql), $sql) as $related) {
    $parts[] = [post($related['id'])['title'], count(meta($related['id']))];
}
for ($term = 0; $term < 12; $term++) {
    $parts[] = cached("terms:$term", "SELECT $term, count(*) FROM posts WHERE id % 12 = $term", ['nx']);
}

$sql = "SELECT id FROM comments WHERE post = $id AND parent IS NULL ORDER BY id";
$threads = array_column(cached('comment-queries:get_comments-' . md5($sql), $sql), 'id');
$sql = 'SELECT parent AS owner, id FROM comments WHERE parent IN (%s) ORDER BY id';
$replies = array_column(array_merge(...primed('comment-queries:child_ids', $threads, $sql, false)), 'id');
$sql = 'SELECT id AS owner, * FROM comments WHERE id IN (%s)';
$parts[] = primed('comment', [...$threads, ...$replies], $sql, true);
work(BOOT_ROUNDS / 2);

header("X-Recomputed: $queries");
header("X-Queries: $queries");
header("X-Recompute-Seconds: $seconds");
echo '<html><body><pre>', htmlspecialchars(json_encode($parts)), '</pre></body></html>';
