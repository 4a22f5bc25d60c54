<?php
// Publishes with Symfony's Hub, and reads back with its SSE client.
require 'Symfony/Component/Mercure/autoload.php';

use Symfony\Component\HttpClient\Chunk\ServerSentEvent;
use Symfony\Component\HttpClient\EventSourceHttpClient;
use Symfony\Component\HttpClient\HttpClient;
use Symfony\Component\Mercure\Hub;
use Symfony\Component\Mercure\Jwt\StaticTokenProvider;
use Symfony\Component\Mercure\Update;

[, $url, $token] = $argv;
$hub = new Hub($url, new StaticTokenProvider($token));
$first = $hub->publish(new Update('https://example.com/books/1', 'before'));
$hub->publish(new Update(['https://example.com/books/2', '/alternate'], "two\nlines é", true, 'urn:own', 'book', 10));

$client = new EventSourceHttpClient(HttpClient::create());
$source = $client->connect($url.'?topic='.rawurlencode('https://example.com/books/{id}').'&lastEventID='.rawurlencode($first), ['auth_bearer' => $token]);
foreach ($client->stream($source, 30) as $chunk) {
    if (!$chunk instanceof ServerSentEvent) {
        continue;
    }
    echo json_encode([$chunk->getId(), $chunk->getType(), $chunk->getData()], JSON_UNESCAPED_UNICODE), "\n";
    if ('urn:own' !== $chunk->getId()) {
        break;
    }
    $hub->publish(new Update('https://example.com/books/3', 'live', false, 'urn:last'));
}
